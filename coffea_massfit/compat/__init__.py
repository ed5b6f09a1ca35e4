"""Whatever only opens the files of earlier releases. Nothing that is written today needs it."""
