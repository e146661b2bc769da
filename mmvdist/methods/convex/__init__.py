"""The convex estimates of Gelb and Scarnati (2018), solved by ADMM."""
