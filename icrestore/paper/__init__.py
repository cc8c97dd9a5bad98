"""The paper's tables and figures, the benchmarks and the demonstration. Nothing imports this."""
