//! The old paths of deleted files, which are safe to use below a destination.

use crate::fs::{OldName, Remains};

/// The directory for whatever cannot be traced back to the root.
const LOST: &[u8] = b"lost+found";
/// A longer path is taken to be a loop.
const MAX_PATH: usize = 4096;

/// The name as exactly one component, whatever the image holds.
fn component(name: &[u8]) -> Vec<u8> {
    match name {
        b"" | b"." | b".." => b"_".to_vec(),
        _ => name.iter().map(|byte| if matches!(byte, 0 | b'/') { b'_' } else { *byte }).collect(),
    }
}

pub fn path_of(remains: &Remains<'_>, name: &OldName) -> Vec<u8> {
    let mut components = vec![component(&name.name)];
    let mut len = name.name.len();
    let mut parent = name.parent;
    while parent != Some(remains.root) {
        let Some(directory) = parent.and_then(|key| remains.directories.get(&key)) else {
            // The files of one lost directory stay together.
            components.extend(parent.map(|key| format!("#{}", key.0 as u32).into_bytes()));
            components.push(LOST.to_vec());
            break;
        };
        len += directory.name.name.len() + 1;
        if len > MAX_PATH {
            components.truncate(2);
            components.push(LOST.to_vec());
            break;
        }
        components.push(component(&directory.name.name));
        parent = directory.name.parent;
    }
    components.push(Vec::new());
    components.reverse();
    components.join(&b'/')
}
