//! The rules that the long names of FAT and the names of exFAT have in common.

const FORBIDDEN: &str = "\"*/:<>?\\|";

pub fn is_forbidden(c: char) -> bool {
    c < ' ' || FORBIDDEN.contains(c)
}

/// Replaces what would make a name more or less than one path component.
pub fn one_component(text: String) -> String {
    if text.contains(['/', '\0']) { text.replace(['/', '\0'], "_") } else { text }
}
