"""Profile -> plan -> recipe -> render."""
