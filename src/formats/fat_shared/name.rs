//! The rules that the long names of FAT and the names of exFAT have in common.

/// The most UTF-16 units in a name.
pub const MAX_NAME: usize = 255;
const FORBIDDEN: &str = "\"*/:<>?\\|";

pub fn is_forbidden(c: char) -> bool {
    c < ' ' || FORBIDDEN.contains(c)
}

/// Replaces `/` and NUL, so that a name is exactly one path component.
pub fn one_component(text: String) -> String {
    if text.contains(['/', '\0']) { text.replace(['/', '\0'], "_") } else { text }
}
