//! The socket between the supervisor and the server.
//!
//! The supervisor first says whether it has a user namespace. The server then sends [`Request`]s,
//! and gets a FUSE connection for each mount whose mount point exists.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};

use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketFlags, SocketType, recvmsg, sendmsg, socketpair,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// Enough for two paths, in which each byte may take four characters of JSON.
const MAX_MESSAGE: usize = 64 << 10;

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// `dir` is a path inside the image. The first is `/`.
    Mount {
        source: Vec<u8>,
        dir: Vec<u8>,
        flags: u32,
    },
    Start,
}

pub struct Channel(OwnedFd);

impl Channel {
    pub fn pair() -> io::Result<(Self, Self)> {
        let (a, b) =
            socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        Ok((Self(a), Self(b)))
    }

    pub fn send(&self, message: &impl Serialize, descriptor: Option<OwnedFd>) -> io::Result<()> {
        let descriptors = Vec::from_iter(descriptor.as_ref().map(AsFd::as_fd));
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut extra = SendAncillaryBuffer::new(&mut space);
        if !descriptors.is_empty() {
            extra.push(SendAncillaryMessage::ScmRights(&descriptors));
        }
        let bytes = serde_json::to_vec(message)?;
        sendmsg(&self.0, &[IoSlice::new(&bytes)], &mut extra, SendFlags::NOSIGNAL)?;
        Ok(())
    }

    /// `None` if the other side has exited, in which case it has printed why.
    pub fn receive<T: DeserializeOwned>(&self) -> Option<(T, Option<OwnedFd>)> {
        let mut bytes = vec![0; MAX_MESSAGE];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut extra = RecvAncillaryBuffer::new(&mut space);
        let received = rustix::io::retry_on_intr(|| {
            recvmsg(
                &self.0,
                &mut [IoSliceMut::new(&mut bytes)],
                &mut extra,
                RecvFlags::CMSG_CLOEXEC,
            )
        });
        let descriptor = extra.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
            _ => None,
        });
        Some((serde_json::from_slice(&bytes[..received.ok()?.bytes]).ok()?, descriptor))
    }
}
