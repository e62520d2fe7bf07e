"""The statistics, on arrays. docs/maps.md and docs/groups.md give each rule as numbered steps."""
