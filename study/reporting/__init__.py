"""Results as tables, pages and TensorBoard runs."""
