"""The paper's comparisons and studies, and the demo."""
