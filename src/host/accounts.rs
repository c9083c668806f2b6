//! The host's users and groups. Looking one up may load a library or use the network.

use nix::unistd::{Group, User};
use serde::{Deserialize, Serialize};

use super::supervisor::{self, Answer, Request};

#[derive(Serialize, Deserialize)]
pub enum LookUp {
    User(String),
    Group(String),
}

impl Request for LookUp {
    type Reply = Option<u32>;

    /// A name may come from an archive, so only a plausible one reaches the name service.
    fn is_granted(&self) -> bool {
        let (Self::User(name) | Self::Group(name)) = self;
        name.len() <= 256 && !name.contains(char::is_control)
    }

    fn perform(self) -> Answer<Option<u32>> {
        let id = match self {
            Self::User(name) => User::from_name(&name)?.map(|user| user.uid.as_raw()),
            Self::Group(name) => Group::from_name(&name)?.map(|group| group.gid.as_raw()),
        };
        Ok((id, None))
    }
}

impl LookUp {
    /// Returns `None` if the name is unknown, or cannot be looked up.
    pub fn id(self) -> Option<u32> {
        supervisor::call(self).ok()?
    }
}
