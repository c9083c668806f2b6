//! Gives each partition of a layout the number that Linux will show.

use super::text::{Given, Keys};
use crate::error::Result;
use crate::layers::partition::Scheme;
use crate::parse;

const MBR_ENTRIES: usize = 4;

/// A partition without a `number` gets the lowest that is free. The numbers of logical partitions
/// follow from their order, and the extended partition takes the number 4.
pub fn assign(scheme: Scheme, partitions: &[Keys<'_>]) -> Result<Vec<usize>> {
    let primaries = scheme.primaries(partitions.len());
    let highest = match scheme {
        Scheme::Gpt => scheme.most_partitions(),
        Scheme::Mbr if primaries < partitions.len() => primaries,
        Scheme::Mbr => MBR_ENTRIES,
    };
    let mut stated: Vec<Option<Given<usize>>> = Vec::new();
    for (index, keys) in partitions.iter().enumerate() {
        let check = |text: &str| {
            let number = parse::count(text).map_or(0, |number| number as usize);
            let mut earlier = stated.iter().flatten();
            if index >= primaries && number != index + 2 {
                Err(format!("the order of logical partitions makes this one {}", index + 2))
            } else if index < primaries && !(1..=highest).contains(&number) {
                let why = if scheme == Scheme::Mbr { " for a primary partition" } else { "" };
                Err(format!("write a number from 1 to {highest}{why}"))
            } else if let Some(other) = earlier.find(|other| other.value == number) {
                Err(format!("line {} has this number too: give each its own", other.line.0))
            } else {
                Ok(number)
            }
        };
        let number = keys.get("number", check)?;
        stated.push(number);
    }
    let mut free = (1..).filter(|number| stated.iter().flatten().all(|it| it.value != *number));
    let number_of = |(index, number): (usize, &Option<Given<usize>>)| match number {
        Some(number) => number.value,
        None if index >= primaries => index + 2,
        None => free.next().unwrap_or_default(),
    };
    Ok(stated.iter().enumerate().map(number_of).collect())
}
