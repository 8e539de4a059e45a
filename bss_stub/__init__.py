"""A stub BSS, with cells and mobiles."""
