// SPDX-License-Identifier: GPL-2.0

//! A module's declaration: through the `kernel` crate where the kernel has Rust, and else through
//! two functions that `entry.c` calls.

/// Declares a module that registers qdiscs while it is loaded.
#[cfg(not(freestanding))]
macro_rules! qdisc_module {
    (name: $name:tt, description: $description:tt, alias: $alias:tt, qdiscs: [$($qdisc:ty),+] $(,)?) => {
        kernel::macros::module! {
            type: Module,
            name: $name,
            description: $description,
            license: "GPL",
            alias: $alias,
        }

        struct Module {
            _registrations: ($($crate::qdisc::Registration<$qdisc>,)+),
        }

        impl kernel::Module for Module {
            fn init(_: &'static kernel::ThisModule) -> kernel::error::Result<Self> {
                Ok(Self {
                    _registrations: ($($crate::qdisc::Registration::<$qdisc>::new()?,)+),
                })
            }
        }
    };
}

/// Declares a module that registers qdiscs while it is loaded.
#[cfg(freestanding)]
macro_rules! qdisc_module {
    (name: $name:tt, description: $description:tt, alias: [$($alias:tt),* $(,)?], qdiscs: [$($qdisc:ty),+] $(,)?) => {
        #[allow(unsafe_code)]
        const _: () = {
            const INFO: &str = concat!("description=", $description, "\0", $("alias=", $alias, "\0",)*);

            #[no_mangle]
            #[link_section = ".modinfo"]
            static RQ_MODINFO: [u8; INFO.len()] = *INFO.as_bytes().first_chunk().unwrap();

            static mut REGISTRATIONS: Option<($($crate::qdisc::Registration<$qdisc>,)+)> = None;

            #[no_mangle]
            unsafe extern "C" fn rq_module_init() -> core::ffi::c_int {
                let register = || Ok(($($crate::qdisc::Registration::<$qdisc>::new()?,)+));
                match register() {
                    // SAFETY: The kernel runs a module's init and exit one after the other, once.
                    Ok(registrations) => unsafe { REGISTRATIONS = Some(registrations) },
                    Err(error) => return $crate::qdisc::kernel::Error::to_errno(error),
                }
                0
            }

            #[no_mangle]
            unsafe extern "C" fn rq_module_exit() {
                // SAFETY: As in `rq_module_init`.
                unsafe { REGISTRATIONS = None };
            }
        };
    };
}

pub(crate) use qdisc_module;

/// Nothing defines the function that this calls, so a module that can panic does not link.
#[cfg(freestanding)]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    extern "C" {
        fn rq_a_path_to_a_panic_remains() -> !;
    }
    // SAFETY: It is never called, because it does not exist.
    unsafe { rq_a_path_to_a_panic_remains() }
}
