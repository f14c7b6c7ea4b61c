"""Chains of filters, and streams of images through them."""
