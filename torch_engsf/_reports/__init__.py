"""What people read, made from what is stored."""
