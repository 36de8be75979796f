"""The one owner of scales."""
