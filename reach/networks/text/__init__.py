"""The text formats: .nnet, Verisig YAML, and Sherlock and POLAR."""
