//! Subprograms: functions that the verifier checks once, apart from their callers.
//!
//! The verifier follows an ordinary call down every path that leads to it, so the cost of a
//! pipeline would be the product of its subprograms' costs. It checks an exported function by itself.
//! In return such a function takes only the context, numbers and pointers that may be null, and
//! returns a number. [`subprogram!`] wraps a function in that form.
//!
//! Calls nest at most 8 deep, which the egress hooks reach with an ICMP error.

use rwgate_layout::Verdict;

/// `Err` ends the packet's way through the pipeline.
pub type Outcome = Result<(), Verdict>;

/// What a subprogram can return.
pub trait Scalar {
    const WITHOUT_CONTEXT: u32;
    fn into_raw(self) -> u32;
    fn from_raw(raw: u32) -> Self;
}

impl Scalar for u32 {
    const WITHOUT_CONTEXT: u32 = 0;

    #[inline(always)]
    fn into_raw(self) -> u32 {
        self
    }

    #[inline(always)]
    fn from_raw(raw: u32) -> Self {
        raw
    }
}

impl Scalar for bool {
    const WITHOUT_CONTEXT: u32 = 0;

    #[inline(always)]
    fn into_raw(self) -> u32 {
        self.into()
    }

    #[inline(always)]
    fn from_raw(raw: u32) -> Self {
        raw != 0
    }
}

impl Scalar for Outcome {
    const WITHOUT_CONTEXT: u32 = Verdict::Internal as u32;

    #[inline(always)]
    fn into_raw(self) -> u32 {
        self.err().unwrap_or(Verdict::Forwarded) as u32
    }

    #[inline(always)]
    fn from_raw(raw: u32) -> Self {
        // SAFETY: the number comes from `into_raw`.
        match unsafe { core::mem::transmute::<u32, Verdict>(raw) } {
            Verdict::Forwarded => Ok(()),
            verdict => Err(verdict),
        }
    }
}

macro_rules! subprogram {
    ($(#[$meta:meta])* $vis:vis fn $name:ident(
        $ctx:ident: &mut PacketContext $(, $arg:ident: $type:ty)* $(,)?
    ) -> $result:ty $body:block) => {
        $(#[$meta])*
        #[inline(always)]
        $vis fn $name($ctx: &mut PacketContext $(, $arg: $type)*) -> $result {
            #[inline(always)]
            fn body($ctx: &mut PacketContext $(, $arg: $type)*) -> $result $body

            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $name(ctx: *mut PacketContext $(, $arg: $type)*) -> u32 {
                // SAFETY: the only caller, below, passes its exclusive reference.
                match unsafe { ctx.as_mut() } {
                    Some(ctx) => $crate::subprogram::Scalar::into_raw(body(ctx $(, $arg)*)),
                    None => <$result as $crate::subprogram::Scalar>::WITHOUT_CONTEXT,
                }
            }

            $crate::subprogram::Scalar::from_raw($name($ctx $(, $arg)*))
        }
    };
    ($(#[$meta:meta])* $vis:vis fn $name:ident(
        $frame:ident: Tc, $ctx:ident: &mut PacketContext $(, $arg:ident: $type:ty)* $(,)?
    ) -> $result:ty $body:block) => {
        $(#[$meta])*
        #[inline(always)]
        $vis fn $name($frame: Tc, $ctx: &mut PacketContext $(, $arg: $type)*) -> $result {
            #[inline(always)]
            fn body($frame: Tc, $ctx: &mut PacketContext $(, $arg: $type)*) -> $result $body

            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $name(
                skb: *mut aya_ebpf::bindings::__sk_buff,
                ctx: *mut PacketContext
                $(, $arg: $type)*
            ) -> u32 {
                // SAFETY: the only caller, below, passes its exclusive reference.
                match unsafe { ctx.as_mut() } {
                    Some(ctx) => $crate::subprogram::Scalar::into_raw(body(Tc(skb), ctx $(, $arg)*)),
                    None => <$result as $crate::subprogram::Scalar>::WITHOUT_CONTEXT,
                }
            }

            $crate::subprogram::Scalar::from_raw($name($frame.0, $ctx $(, $arg)*))
        }
    };
}
