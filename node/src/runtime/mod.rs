pub mod parts;
pub mod signals;
