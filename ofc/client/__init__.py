"""The asyncio library. `ofc` exports its public part."""
