//! A library for `LD_PRELOAD`, which gives a real replica a bad name server and a disk that stalls.
//!
//! - Looking up a name that ends in `hangs.test` never returns.
//! - `two.test` has the addresses 127.0.0.2 and 127.0.0.1, in that order.
//! - While the folder `$FAULTS` has a file `stall-syncs`, no sync returns. With `stall-reads`, no
//!   read of a blob file does, and with `stall-config` none of a `config.toml`.
//! - The path of each file that is synced is added to `$FAULTS/synced`.

#![expect(unsafe_code, reason = "it stands in for functions of the C library")]

use std::{
    ffi::{CStr, c_char, c_int, c_void},
    fs::{self, File},
    io::Write,
    path::PathBuf,
    ptr, thread,
    time::Duration,
};

use libc::{addrinfo, off_t, size_t, ssize_t};

type LookUp = unsafe extern "C" fn(
    *const c_char,
    *const c_char,
    *const addrinfo,
    *mut *mut addrinfo,
) -> c_int;

fn in_folder(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("FAULTS").expect("FAULTS is set")).join(name)
}

fn wait_while_there_is(name: &str) {
    while in_folder(name).exists() {
        thread::sleep(Duration::from_millis(20));
    }
}

fn path_of(descriptor: c_int) -> PathBuf {
    fs::read_link(format!("/proc/self/fd/{descriptor}")).unwrap_or_default()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getaddrinfo(
    name: *const c_char,
    service: *const c_char,
    hints: *const addrinfo,
    found: *mut *mut addrinfo,
) -> c_int {
    // SAFETY: the arguments are passed on as they came, and Rust's caller always gives a name.
    unsafe {
        let real = libc::dlsym(libc::RTLD_NEXT, c"getaddrinfo".as_ptr());
        let real = std::mem::transmute::<*mut c_void, LookUp>(real);
        let text = CStr::from_ptr(name).to_bytes();
        if text.ends_with(b"hangs.test") {
            loop {
                thread::park();
            }
        }
        if text != b"two.test" {
            return real(name, service, hints, found);
        }
        let mut second = ptr::null_mut();
        assert_eq!(real(c"127.0.0.2".as_ptr(), service, hints, found), 0);
        assert_eq!(real(c"127.0.0.1".as_ptr(), service, hints, &mut second), 0);
        (**found).ai_next = second;
        0
    }
}

#[unsafe(no_mangle)]
extern "C" fn fdatasync(descriptor: c_int) -> c_int {
    wait_while_there_is("stall-syncs");
    // The folder may be gone, at the end of a test.
    if let Ok(mut list) = File::options().create(true).append(true).open(in_folder("synced")) {
        _ = list.write_all(format!("{}\n", path_of(descriptor).display()).as_bytes());
    }
    // SAFETY: it takes one integer.
    unsafe { libc::syscall(libc::SYS_fdatasync, descriptor) as c_int }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pread(descriptor: c_int, to: *mut c_void, size: size_t, at: off_t) -> ssize_t {
    if path_of(descriptor).extension().is_some_and(|ending| ending == "blob") {
        wait_while_there_is("stall-reads");
    }
    // SAFETY: the arguments are passed on as they came.
    unsafe { libc::syscall(libc::SYS_pread64, descriptor, to, size, at) as ssize_t }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn read(descriptor: c_int, to: *mut c_void, size: size_t) -> ssize_t {
    if path_of(descriptor).ends_with("config.toml") {
        wait_while_there_is("stall-config");
    }
    // SAFETY: the arguments are passed on as they came.
    unsafe { libc::syscall(libc::SYS_read, descriptor, to, size) as ssize_t }
}
