//! Showing what users and other replicas have written.

/// Bytes as text that cannot steer a terminal or forge a log line. All other text is kept as it is.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if c.is_control() || moves_text(c) {
                text.extend(c.escape_debug());
            } else {
                text.push(c);
            }
        }
        text.extend(chunk.invalid().iter().map(|byte| format!("\\x{byte:02x}")));
    }
    text
}

/// Unicode's line and paragraph separators, and the characters that it classes as `Bidi_Control`.
fn moves_text(c: char) -> bool {
    matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
