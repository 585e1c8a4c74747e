"""What neighbours add to the search: which sheets exist, and then the values of their components."""
