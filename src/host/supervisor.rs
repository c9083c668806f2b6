//! Requests for work that a confined process may not do itself.
//!
//! Each kind of work is a [`Request`], declared beside the code that does it. [`call`] sends it to
//! the supervisor, an unconfined process that `sandbox` forks, or does the work in place if there
//! is none. The supervisor trusts no request: it first asks [`Request::is_granted`].
//!
//! A request may wait for the daemon, which may need the supervisor to go on. So every call in
//! progress has a connection, and a thread of the supervisor, to itself.

use std::any::type_name;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::OnceLock;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::channel::Channel;

/// A request's result, and the descriptor that comes with it.
pub type Answer<T> = io::Result<(T, Option<OwnedFd>)>;

pub trait Request: Serialize + DeserializeOwned {
    type Reply: Serialize + DeserializeOwned;

    /// Whether the supervisor may perform this request. It must assume that a malicious image has
    /// compromised the sandboxed process that sent it.
    fn is_granted(&self) -> bool;

    fn perform(self) -> Answer<Self::Reply>;
}

/// An `io::Error` on its way from the supervisor.
#[derive(Serialize, Deserialize)]
enum Failure {
    Errno(i32),
    /// `errno` is any number that has the error's `ErrorKind`.
    Message {
        errno: Option<i32>,
        text: String,
    },
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        let has_kind = |errno: &i32| io::Error::from_raw_os_error(*errno).kind() == error.kind();
        match error.raw_os_error() {
            Some(errno) => Self::Errno(errno),
            None => {
                Self::Message { errno: (1..=libc::EDQUOT).find(has_kind), text: error.to_string() }
            }
        }
    }
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Errno(errno) => Self::from_raw_os_error(errno),
            Failure::Message { errno: None, text } => Self::other(text),
            Failure::Message { errno: Some(errno), text } => {
                Self::new(Self::from_raw_os_error(errno).kind(), text)
            }
        }
    }
}

/// One kind of request that a supervisor answers.
#[derive(Clone, Copy)]
pub struct Service {
    name: &'static str,
    answer: fn(Value) -> Answer<Value>,
}

impl Service {
    pub fn of<R: Request>() -> Self {
        let answer = |request| {
            let request: R = serde_json::from_value(request)?;
            if !request.is_granted() {
                return Err(refusal());
            }
            let (reply, descriptor) = request.perform()?;
            Ok((serde_json::to_value(reply)?, descriptor))
        };
        Self { name: type_name::<R>(), answer }
    }
}

fn refusal() -> io::Error {
    let text = "the sandbox does not allow it (--no-sandbox turns the sandbox off)";
    io::Error::new(io::ErrorKind::PermissionDenied, text)
}

fn unreachable() -> io::Error {
    io::Error::other(
        "the sandbox's supervisor process has died, or is out of threads or descriptors",
    )
}

enum Role {
    Confined(Connections),
    Supervisor,
}

struct Connections {
    /// The channel on which each message asks for one more connection.
    main: Mutex<Channel>,
    idle: Mutex<Vec<Channel>>,
}

static ROLE: OnceLock<Role> = OnceLock::new();

impl Connections {
    fn take(&self) -> io::Result<Channel> {
        if let Some(idle) = self.idle.lock().pop() {
            return Ok(idle);
        }
        let main = self.main.lock();
        main.send(&(), None).map_err(|_| unreachable())?;
        main.receive::<()>().and_then(|(_, it)| it).map(Channel::from).ok_or_else(unreachable)
    }
}

/// Whether this process is confined, or is the supervisor of one that is.
pub fn exists() -> bool {
    ROLE.get().is_some()
}

fn connections() -> Option<&'static Connections> {
    match ROLE.get()? {
        Role::Confined(connections) => Some(connections),
        Role::Supervisor => None,
    }
}

/// Sends all later requests to the supervisor at the other end of `main`, if it answers.
pub fn connect(main: Channel) -> io::Result<()> {
    let connections = Connections { main: Mutex::new(main), idle: Mutex::default() };
    let first = connections.take()?;
    connections.idle.lock().push(first);
    ROLE.get_or_init(|| Role::Confined(connections));
    Ok(())
}

/// Tells the supervisor to exit. Returns whether it has.
pub fn disconnect() -> bool {
    connections().is_some_and(|connections| connections.main.lock().hang_up())
}

/// Has the request performed, and returns its reply and descriptor.
pub fn exchange<R: Request>(request: R) -> Answer<R::Reply> {
    let Some(connections) = connections() else { return request.perform() };
    let connection = connections.take()?;
    connection.send(&(type_name::<R>(), request), None).map_err(|_| unreachable())?;
    let received = connection.receive::<Result<R::Reply, Failure>>();
    let (reply, descriptor) = received.ok_or_else(unreachable)?;
    connections.idle.lock().push(connection);
    Ok((reply?, descriptor))
}

pub fn call<R: Request>(request: R) -> io::Result<R::Reply> {
    exchange(request).map(|(reply, _)| reply)
}

/// Has a request performed whose result is a descriptor.
pub fn open<R: Request<Reply = ()>, T: From<OwnedFd>>(request: R) -> io::Result<T> {
    received(exchange(request)?.1).map(T::from)
}

/// The kernel drops a passed descriptor if the receiver has too many open.
pub fn received(descriptor: Option<OwnedFd>) -> io::Result<OwnedFd> {
    descriptor.ok_or_else(|| io::Error::from_raw_os_error(libc::EMFILE))
}

/// Whether `error` may be the sandbox's, so that the supervisor should be asked.
pub fn may_overrule(error: &io::Error) -> bool {
    connections().is_some() && error.raw_os_error() == Some(libc::EACCES)
}

/// The supervisor's whole life. It returns when the confined process has hung up or died.
pub fn serve(main: &Channel, services: &'static [Service]) {
    ROLE.get_or_init(|| Role::Supervisor);
    while main.receive::<()>().is_some() {
        let started = Channel::pair().and_then(|(ours, theirs)| {
            std::thread::Builder::new().spawn(move || answer_requests(&ours, services))?;
            Ok(OwnedFd::from(theirs))
        });
        if main.send(&(), started.ok()).is_err() {
            return;
        }
    }
}

fn answer_requests(connection: &Channel, services: &[Service]) {
    while let Some(((name, request), _)) = connection.receive::<(String, Value)>() {
        let service = services.iter().find(|service| service.name == name).ok_or_else(refusal);
        let (reply, descriptor) = match service.and_then(|service| (service.answer)(request)) {
            Ok((reply, descriptor)) => (Ok(reply), descriptor),
            Err(error) => (Err(Failure::from(error)), None),
        };
        if connection.send(&reply, descriptor).is_err() {
            return;
        }
    }
}
