"""What is inside. Shapes know no grid."""
