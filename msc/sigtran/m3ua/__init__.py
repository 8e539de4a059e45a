"""M3UA (RFC 4666): an association, and the ASP procedures of its two ends."""
