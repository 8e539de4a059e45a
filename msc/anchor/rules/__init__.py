"""The rules. Each takes values and returns a `Decision`, and none sends, logs or waits."""
