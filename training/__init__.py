"""The script that trains the rule for θ of `ImagePrior`, and what it trains on."""
