"""One filtering loop, and the filters that give it a proposal and a weight."""
