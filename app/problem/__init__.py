"""What is asked: a case laid on its mesh, checked, and written as a list of terms."""
