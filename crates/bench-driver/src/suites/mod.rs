//! The suites, by the name that the driver is run by.

mod catalogue;
mod cost;
mod programs;
mod workloads;

use crate::suite::{Result, Spec, Suite};

pub fn named(name: &str) -> Result<(Spec, Box<dyn Suite>)> {
    Ok(match name {
        "locks" => workloads::locks(),
        "objects" => workloads::objects(),
        "record" | "record-ranges" | "record-scenes" => workloads::record(name),
        "startup" => workloads::startup(),
        "transactions" => workloads::transactions(),
        "programs" => programs::suite(),
        "cost" => cost::suite(),
        _ => {
            return Err(
                "run me as locks, programs, record, objects, transactions, startup or cost".into(),
            );
        }
    })
}
