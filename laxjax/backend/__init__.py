"""All that is about XLA: array helpers, batch-last linear algebra, tiles, fusion and blocked scans."""
