"""The stages that find outliers and correlation in the noise, and whiten the data for a method."""
