//! How a hook is declared.

/// Exports each function, and declares the one that it hides in a module `real`.
///
/// A body that starts with `|turn|` runs for threads that we schedule, while all others go straight
/// to the real function. One that starts with `|_|` always runs.
macro_rules! hooks {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty = |$turn:tt| $body:expr;)+) => {
        #[allow(dead_code)]
        pub mod real {
            #[allow(unused_imports)]
            use super::*;

            #[allow(non_upper_case_globals)]
            mod slots {
                $(pub static $name: $crate::slot::Slot = $crate::slot::Slot::new(concat!(stringify!($name), "\0"));)+
            }

            pub fn resolve() {
                $(slots::$name.address();)+
            }

            $(pub unsafe fn $name($($argument: $type),*) -> $result {
                type Function = unsafe extern "C-unwind" fn($($type),*) -> $result;
                std::mem::transmute::<usize, Function>(slots::$name.address())($($argument),*)
            })+
        }

        $(#[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name($($argument: $type),*) -> $result {
            hooks!(@body $turn, $body, real::$name($($argument),*))
        })+
    };
    (@body _, $body:expr, $real:expr) => { $body };
    (@body $turn:ident, $body:expr, $real:expr) => {
        match &mut $crate::turn::Turn::enter() {
            Some($turn) => $body,
            None => $real,
        }
    };
}
