//! The one error type of every layer.

use std::fmt::Display;
use std::io;

pub use rustix::io::Errno;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The host failed us. The volume itself may be fine.
    #[error("{doing}: {source}")]
    Io { doing: String, source: io::Error, is_image_write: bool },
    /// The volume contradicts its format.
    #[error("damage in {place}: {what}")]
    Damage { place: String, what: String },
    /// The volume is sound, but uses something that we do not implement.
    #[error("{0}")]
    Unsupported(String),
    /// An ordinary POSIX answer, such as ENOENT.
    #[error("{}", describe(*.0))]
    Posix(Errno),
    /// A request that makes no sense. The text names the cause and the way out.
    #[error("{0}")]
    Invalid(String),
    /// Another error, with the file or image that it concerns.
    #[error("{subject}: {source}")]
    About { subject: String, source: Box<Error> },
}

impl Error {
    pub fn io(doing: impl Display, source: impl Into<io::Error>) -> Self {
        Self::Io { doing: doing.to_string(), source: source.into(), is_image_write: false }
    }

    /// A write to the image, or a barrier, failed.
    pub fn image_write(source: io::Error) -> Self {
        Self::Io { doing: "cannot write to the image".into(), source, is_image_write: true }
    }

    pub fn is_image_write(&self) -> bool {
        matches!(self.cause(), Self::Io { is_image_write: true, .. })
    }

    pub fn damage(place: impl Display, what: impl Display) -> Self {
        Self::Damage { place: place.to_string(), what: what.to_string() }
    }

    pub fn about(self, subject: impl Display) -> Self {
        Self::About { subject: subject.to_string(), source: Box::new(self) }
    }

    /// A copy with the same message and errno, for an error that is reported more than once.
    pub fn duplicate(&self) -> Self {
        match self {
            Self::Io { doing, source, is_image_write } => Self::Io {
                doing: doing.clone(),
                source: source.raw_os_error().map_or_else(
                    || io::Error::new(source.kind(), source.to_string()),
                    io::Error::from_raw_os_error,
                ),
                is_image_write: *is_image_write,
            },
            Self::Damage { place, what } => Self::damage(place, what),
            Self::Unsupported(text) => Self::Unsupported(text.clone()),
            Self::Posix(errno) => Self::Posix(*errno),
            Self::Invalid(text) => Self::Invalid(text.clone()),
            Self::About { subject, source } => source.duplicate().about(subject),
        }
    }

    /// The error under any number of [`Error::About`].
    pub fn cause(&self) -> &Self {
        match self {
            Self::About { source, .. } => source.cause(),
            other => other,
        }
    }

    /// Whether this is the ordinary POSIX answer `errno`, as opposed to a failure of the host.
    pub fn is(&self, errno: Errno) -> bool {
        matches!(self.cause(), Self::Posix(found) if *found == errno)
    }

    pub fn is_damage(&self) -> bool {
        matches!(self.cause(), Self::Damage { .. })
    }

    /// What a system call on the mount returns for this error.
    pub fn errno(&self) -> Errno {
        match self {
            Self::Io { source, .. } => match Errno::from_io_error(source) {
                Some(full @ (Errno::NOSPC | Errno::DQUOT)) => full,
                _ => Errno::IO,
            },
            Self::Damage { .. } => Errno::IO,
            Self::Unsupported(_) => Errno::OPNOTSUPP,
            Self::Posix(errno) => *errno,
            Self::Invalid(_) => Errno::INVAL,
            Self::About { source, .. } => source.errno(),
        }
    }
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Self::Posix(errno)
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.cause() {
            Error::Io { source, .. } => source.kind(),
            Error::Damage { .. } => io::ErrorKind::InvalidData,
            Error::Unsupported(_) => io::ErrorKind::Unsupported,
            _ => error.errno().kind(),
        };
        Self::new(kind, error)
    }
}

/// `strerror`, without the number that `std` appends.
fn describe(errno: Errno) -> String {
    let text = errno.to_string();
    text.split(" (os error").next().unwrap_or_default().to_owned()
}
