"""Every choice of algorithm: the traits of a problem, the tables of stages, and the cascade."""
