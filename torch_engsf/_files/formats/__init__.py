"""From the bytes of a file to a `Table`, whose columns are not yet interpreted."""
