"""The clock, the bus, cohorts and the journal: what every agent stands on."""
