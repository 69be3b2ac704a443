"""GCN notices in each of their forms, and the sequence of them that one burst sends."""
