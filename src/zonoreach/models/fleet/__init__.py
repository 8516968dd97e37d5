"""A model for many plants, which learns from a query's history which of them it is asked about."""
