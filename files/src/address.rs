//! An address as operators write it.

/// Whether `text` is `HOST:PORT`.
pub fn is_address(text: &str) -> bool {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte);
    text.rsplit_once(':').is_some_and(|(host, port)| {
        (1..=253).contains(&host.len()) && host.bytes().all(plain) && port.parse::<u16>().is_ok()
    })
}
