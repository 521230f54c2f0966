"""The estimator that follows a fitted rule and audits it."""
