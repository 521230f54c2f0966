"""Guides and their fitting. Nothing here can cost more than variance."""
