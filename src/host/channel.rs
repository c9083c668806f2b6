//! A socket between two of our processes. A message is JSON, and may carry a descriptor.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, Shutdown, SocketFlags, SocketType, recvmsg, send, sendmsg,
    shutdown, socketpair,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Enough for two paths, in which each byte may take four characters of JSON.
const MAX_MESSAGE: usize = 64 << 10;

pub struct Channel(OwnedFd);

impl Channel {
    pub fn pair() -> io::Result<(Self, Self)> {
        let (a, b) =
            socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        Ok((Self(a), Self(b)))
    }

    pub fn send(&self, message: &impl Serialize, descriptor: Option<OwnedFd>) -> io::Result<()> {
        let bytes = serde_json::to_vec(message)?;
        let Some(descriptor) = descriptor else {
            // The sandbox does not allow `sendmsg`.
            retry_on_intr(|| send(&self.0, &bytes, SendFlags::NOSIGNAL))?;
            return Ok(());
        };
        let descriptors = [descriptor.as_fd()];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut extra = SendAncillaryBuffer::new(&mut space);
        extra.push(SendAncillaryMessage::ScmRights(&descriptors));
        retry_on_intr(|| {
            sendmsg(&self.0, &[IoSlice::new(&bytes)], &mut extra, SendFlags::NOSIGNAL)
        })?;
        Ok(())
    }

    /// Ends the conversation. Returns whether the other side closes its end within a second.
    pub fn hang_up(&self) -> bool {
        let mut closed = [PollFd::new(&self.0, PollFlags::HUP)];
        let timeout = Timespec { tv_sec: 1, tv_nsec: 0 };
        shutdown(&self.0, Shutdown::Write).is_ok()
            && retry_on_intr(|| poll(&mut closed, Some(&timeout))) == Ok(1)
    }

    /// `None` if the other side has exited, in which case it has printed why.
    pub fn receive<T: DeserializeOwned>(&self) -> Option<(T, Option<OwnedFd>)> {
        let mut bytes = vec![0; MAX_MESSAGE];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut extra = RecvAncillaryBuffer::new(&mut space);
        let received = retry_on_intr(|| {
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

impl From<OwnedFd> for Channel {
    fn from(socket: OwnedFd) -> Self {
        Self(socket)
    }
}

impl From<Channel> for OwnedFd {
    fn from(channel: Channel) -> Self {
        channel.0
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
