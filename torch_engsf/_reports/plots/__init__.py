"""Figures from plain arrays. Draw and save them inside `style.house_style()`."""
