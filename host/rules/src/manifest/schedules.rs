//! The checks on a manifest's schedules.

use super::{Fault, Manifest};
use crate::{Capability, schedule};

pub(super) fn check(manifest: &Manifest) -> Result<(), Fault> {
    for (name, function) in &manifest.functions {
        let [at_line, at_zone] = ["schedule", "time_zone"].map(|key| ["functions", name, key]);
        let Some(line) = &function.schedule else {
            if function.time_zone.is_some() {
                return Err(Fault::new(&at_zone, "`time_zone` needs a `schedule` beside it"));
            }
            continue;
        };
        schedule::parse_cron(line).map_err(Fault::at(&at_line))?;
        if let Some(zone) = &function.time_zone {
            schedule::parse_time_zone(zone).map_err(Fault::at(&at_zone))?;
        }
        if !manifest.capabilities.contains(&Capability::Jobs) {
            let message = "a `schedule` needs the `jobs` capability, so add that to `capabilities`";
            return Err(Fault::new(&at_line, message));
        }
    }
    Ok(())
}
