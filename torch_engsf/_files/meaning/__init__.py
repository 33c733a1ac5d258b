"""From a `Table` to `Observations`: which column is what, and what its cells say."""
