//! The command's environment: the caller's, without the variables that lead to the host's files.
//!
//! Only variables that programs read on their own are removed. Any other may be an argument for
//! the user's script, which could do harm without it, as `rm -r "$DEST"/*` does.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// Variables that are always removed. In both lists, a `*` at the end matches any text.
const REMOVED: &str =
    "TMPDIR TMP TEMP LD_PRELOAD LD_LIBRARY_PATH OLDPWD DBUS_SESSION_BUS_ADDRESS XDG_*";

/// Variables that are removed if they hold an absolute path that the image lacks.
const REMOVED_IF_DANGLING: &str = "\
    LD_* LOCPATH NLSPATH GCONV_PATH TZDIR HOSTALIASES TERMINFO* TERMCAP INPUTRC MANPATH INFOPATH \
    BASH_ENV ENV CDPATH FPATH ZDOTDIR HISTFILE MAIL MAILPATH EDITOR VISUAL PAGER BROWSER LESS* \
    SSL_CERT_* OPENSSL_* CURL_* WGETRC REQUESTS_CA_BUNDLE AWS_CA_BUNDLE NIX_* GNUPGHOME \
    GPG_AGENT_INFO SSH_AUTH_SOCK SSH_ASKPASS SUDO_ASKPASS XAUTHORITY KRB5* GIT_* APT_CONFIG DPKG_* \
    PYTHON* PIP_* UV_* PYENV_* VIRTUAL_ENV CONDA_* PERL* RUBY* GEM_* BUNDLE_* NODE_* NPM_* npm_* \
    NVM_* LUA_* GOPATH GOROOT GOBIN GOCACHE GOMODCACHE GOTMPDIR CARGO_* RUSTUP_* JAVA_HOME \
    CLASSPATH CPATH C_INCLUDE_PATH CPLUS_INCLUDE_PATH LIBRARY_PATH PKG_CONFIG* ACLOCAL_PATH \
    CMAKE_PREFIX_PATH CCACHE_* GTK_* GIO_* QT_*";

fn is_listed(list: &str, name: &OsStr) -> bool {
    list.split(' ').any(|pattern| match pattern.strip_suffix('*') {
        Some(prefix) => name.as_bytes().starts_with(prefix.as_bytes()),
        None => name == pattern,
    })
}

fn has_missing_path(value: &OsStr) -> bool {
    // The rest of a URL starts with two slashes.
    let is_absolute = |part: &&[u8]| part.starts_with(b"/") && !part.starts_with(b"//");
    let mut paths = value.as_bytes().split(|byte| b":; ".contains(byte)).filter(is_absolute);
    paths.any(|path| !Path::new(OsStr::from_bytes(path)).exists())
}

/// Each entry is `NAME=VALUE`. Call it when the image is already this process's root.
pub fn environment(shell: &str) -> Vec<OsString> {
    let ours = [
        ("PATH", PATH),
        ("HOME", "/root"),
        ("USER", "root"),
        ("LOGNAME", "root"),
        ("PWD", "/"),
        ("SHELL", shell),
    ];
    let is_removed = |name: &OsStr, value: &OsStr| {
        ours.iter().any(|(replaced, _)| name == *replaced)
            || is_listed(REMOVED, name)
            || is_listed(REMOVED_IF_DANGLING, name) && has_missing_path(value)
    };
    let kept = std::env::vars_os().filter(|(name, value)| !is_removed(name, value));
    let all = kept.chain(ours.map(|(name, value)| (name.into(), value.into())));
    all.map(|(name, value)| [name, value].join(OsStr::new("="))).collect()
}
