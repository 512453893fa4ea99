"""Transport time scales: residence time, age, exposure and flushing time."""
