"""The benchmark: this product and its peers, in turn, on private servers."""
