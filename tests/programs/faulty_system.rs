//! A library for `LD_PRELOAD`, which gives a real process a bad name server, clock and disk.
//!
//! - Looking up a name that ends in `hangs.test` never returns.
//! - `two.test` has the addresses 127.0.0.2 and 127.0.0.1, in that order.
//! - While the folder `$FAULTS` has a file `stall-syncs`, no sync returns. With `stall-reads`, no
//!   read of a batch does, and with `stall-config` none of a `config.toml`.
//! - The path of each file that is synced is added to `$FAULTS/synced`.
//! - While it has a file `fail-syncs`, each sync of the journal fails. If it has a file `journal-calls`,
//!   a line is added to that for each write and sync of the journal.
//! - No file whose path contains `$NO_DIRECT_IO` can be opened with `O_DIRECT`.
//! - If `$FAULTS/clock` is a symbolic link, its target is how many seconds the clock is ahead.
//! - A *step* is a call that syncs, makes, renames or removes something. The process is killed just
//!   before step `$CRASH_AT`, and its disk is full from step `$FULL_AT` on.

#![expect(unsafe_code, reason = "it stands in for functions of the C library")]

use std::{
    ffi::{CStr, c_char, c_int, c_void},
    fs::{self, File},
    io::Write,
    path::PathBuf,
    ptr,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    thread,
    time::Duration,
};

use libc::{AT_FDCWD, addrinfo, c_long, clockid_t, mode_t, off_t, size_t, ssize_t, timespec};

type LookUp = unsafe extern "C" fn(
    *const c_char,
    *const c_char,
    *const addrinfo,
    *mut *mut addrinfo,
) -> c_int;

static STEPS: AtomicU64 = AtomicU64::new(0);

fn has_reached(variable: &str) -> bool {
    let step = std::env::var(variable).ok().and_then(|step| step.parse::<u64>().ok());
    step.is_some_and(|step| STEPS.load(SeqCst) >= step)
}

fn take_step() {
    STEPS.fetch_add(1, SeqCst);
    if has_reached("CRASH_AT") {
        // SAFETY: it takes one integer.
        unsafe { libc::raise(libc::SIGKILL) };
    }
}

fn unless_full(call: impl FnOnce() -> c_long) -> c_long {
    if !has_reached("FULL_AT") {
        return call();
    }
    fail_with(libc::ENOSPC)
}

fn fail_with(error: c_int) -> c_long {
    // SAFETY: the C library gives each thread an `errno` that lives as long as it does.
    unsafe { *libc::__errno_location() = error };
    -1
}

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

fn is_segment(descriptor: c_int) -> bool {
    path_of(descriptor).extension().is_some_and(|ending| ending == "frames")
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

fn note_sync(descriptor: c_int) {
    // The folder may be gone, at the end of a test.
    if let Ok(mut list) = File::options().create(true).append(true).open(in_folder("synced")) {
        _ = list.write_all(format!("{}\n", path_of(descriptor).display()).as_bytes());
    }
}

fn note_journal_call(line: &str) {
    if let Ok(mut list) = File::options().append(true).open(in_folder("journal-calls")) {
        _ = list.write_all(format!("{line}\n").as_bytes());
    }
}

#[unsafe(no_mangle)]
extern "C" fn fdatasync(descriptor: c_int) -> c_int {
    wait_while_there_is("stall-syncs");
    if is_segment(descriptor) {
        if in_folder("fail-syncs").exists() {
            note_journal_call("failed");
            return fail_with(libc::EIO) as c_int;
        }
        note_journal_call("synced");
    }
    note_sync(descriptor);
    take_step();
    // SAFETY: it takes one integer.
    unless_full(|| unsafe { libc::syscall(libc::SYS_fdatasync, descriptor) }) as c_int
}

#[unsafe(no_mangle)]
extern "C" fn fsync(descriptor: c_int) -> c_int {
    note_sync(descriptor);
    take_step();
    // SAFETY: it takes one integer.
    unless_full(|| unsafe { libc::syscall(libc::SYS_fsync, descriptor) }) as c_int
}

/// The C library's is variadic, and Linux passes `mode` alike either way.
#[unsafe(no_mangle)]
unsafe extern "C" fn open64(path: *const c_char, flags: c_int, mode: mode_t) -> c_int {
    // SAFETY: the arguments are passed on as they came, and every caller gives a path.
    unsafe {
        if flags & libc::O_DIRECT != 0
            && let Ok(part) = std::env::var("NO_DIRECT_IO")
            && CStr::from_ptr(path).to_string_lossy().contains(&part)
        {
            return fail_with(libc::EINVAL) as c_int;
        }
        libc::syscall(libc::SYS_openat, AT_FDCWD, path, flags, mode) as c_int
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn open(path: *const c_char, flags: c_int, mode: mode_t) -> c_int {
    // SAFETY: the arguments are passed on as they came.
    unsafe { open64(path, flags, mode) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mkdir(path: *const c_char, mode: mode_t) -> c_int {
    take_step();
    // SAFETY: the arguments are passed on as they came.
    unless_full(|| unsafe { libc::syscall(libc::SYS_mkdirat, AT_FDCWD, path, mode) }) as c_int
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rename(from: *const c_char, to: *const c_char) -> c_int {
    take_step();
    // SAFETY: the arguments are passed on as they came.
    unsafe { libc::syscall(libc::SYS_renameat2, AT_FDCWD, from, AT_FDCWD, to, 0) as c_int }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn unlink(path: *const c_char) -> c_int {
    take_step();
    // SAFETY: the argument is passed on as it came.
    unsafe { libc::syscall(libc::SYS_unlinkat, AT_FDCWD, path, 0) as c_int }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn write(descriptor: c_int, from: *const c_void, size: size_t) -> ssize_t {
    // SAFETY: the arguments are passed on as they came.
    let call = || unsafe { libc::syscall(libc::SYS_write, descriptor, from, size) };
    let is_on_disk = has_reached("FULL_AT") && path_of(descriptor).is_absolute();
    (if is_on_disk { unless_full(call) } else { call() }) as ssize_t
}

/// On a full disk it still writes the first half, as a real one may.
#[unsafe(no_mangle)]
unsafe extern "C" fn pwrite64(
    file: c_int,
    from: *const c_void,
    size: size_t,
    at: off_t,
) -> ssize_t {
    // SAFETY: the arguments are passed on as they came, or with fewer of the bytes.
    let call = |size: size_t| unsafe { libc::syscall(libc::SYS_pwrite64, file, from, size, at) };
    if !is_segment(file) {
        return call(size) as ssize_t;
    }
    note_journal_call(&format!("{at} {size}"));
    if has_reached("FULL_AT") {
        call(size / 2);
        return unless_full(|| 0) as ssize_t;
    }
    call(size) as ssize_t
}

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
    // SAFETY: the arguments are passed on as they came, and a success has filled `time`.
    unsafe {
        let result = libc::syscall(libc::SYS_clock_gettime, clock, time) as c_int;
        if result == 0
            && clock == libc::CLOCK_REALTIME
            && let Ok(ahead) = fs::read_link(in_folder("clock"))
        {
            (*time).tv_sec += ahead.to_string_lossy().parse::<i64>().expect("it is a number");
        }
        result
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pread(descriptor: c_int, to: *mut c_void, size: size_t, at: off_t) -> ssize_t {
    if is_segment(descriptor) {
        wait_while_there_is("stall-reads");
    }
    // SAFETY: the arguments are passed on as they came.
    unsafe { libc::syscall(libc::SYS_pread64, descriptor, to, size, at) as ssize_t }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pread64(
    descriptor: c_int,
    to: *mut c_void,
    size: size_t,
    at: off_t,
) -> ssize_t {
    // SAFETY: the arguments are passed on as they came.
    unsafe { pread(descriptor, to, size, at) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn read(descriptor: c_int, to: *mut c_void, size: size_t) -> ssize_t {
    if path_of(descriptor).ends_with("config.toml") {
        wait_while_there_is("stall-config");
    }
    // SAFETY: the arguments are passed on as they came.
    unsafe { libc::syscall(libc::SYS_read, descriptor, to, size) as ssize_t }
}
