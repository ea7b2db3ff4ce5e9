//! Stages: functions that the verifier checks once, apart from their callers.
//!
//! The verifier follows an ordinary call down every path that leads to it, so the cost of a
//! pipeline would be the product of its stages' costs. It checks an exported function by itself.
//! In return such a function takes only the context, numbers and pointers that may be null, and
//! returns a number. [`stage!`] wraps a function in that form.
//!
//! Calls nest at most 8 deep, which the check of multicast joins reaches.

use rwgate_layout::Verdict;

/// `Err` ends the packet's way through the pipeline.
pub type Step = Result<(), Verdict>;

/// What a stage can return.
pub trait Scalar {
    const WITHOUT_JOB: u32;
    fn into_raw(self) -> u32;
    fn from_raw(raw: u32) -> Self;
}

impl Scalar for u32 {
    const WITHOUT_JOB: u32 = 0;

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
    const WITHOUT_JOB: u32 = 0;

    #[inline(always)]
    fn into_raw(self) -> u32 {
        self.into()
    }

    #[inline(always)]
    fn from_raw(raw: u32) -> Self {
        raw != 0
    }
}

impl Scalar for Step {
    const WITHOUT_JOB: u32 = Verdict::Internal as u32;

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

macro_rules! stage {
    ($(#[$meta:meta])* $vis:vis fn $name:ident(
        $job:ident: &mut Job $(, $arg:ident: $type:ty)* $(,)?
    ) -> $result:ty $body:block) => {
        $(#[$meta])*
        #[inline(always)]
        $vis fn $name($job: &mut Job $(, $arg: $type)*) -> $result {
            #[inline(always)]
            fn body($job: &mut Job $(, $arg: $type)*) -> $result $body

            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $name(job: *mut Job $(, $arg: $type)*) -> u32 {
                // SAFETY: the only caller, below, passes its exclusive reference.
                match unsafe { job.as_mut() } {
                    Some(job) => $crate::stage::Scalar::into_raw(body(job $(, $arg)*)),
                    None => <$result as $crate::stage::Scalar>::WITHOUT_JOB,
                }
            }

            $crate::stage::Scalar::from_raw($name($job $(, $arg)*))
        }
    };
    ($(#[$meta:meta])* $vis:vis fn $name:ident(
        $frame:ident: Tc, $job:ident: &mut Job $(, $arg:ident: $type:ty)* $(,)?
    ) -> $result:ty $body:block) => {
        $(#[$meta])*
        #[inline(always)]
        $vis fn $name($frame: Tc, $job: &mut Job $(, $arg: $type)*) -> $result {
            #[inline(always)]
            fn body($frame: Tc, $job: &mut Job $(, $arg: $type)*) -> $result $body

            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $name(
                skb: *mut aya_ebpf::bindings::__sk_buff,
                job: *mut Job
                $(, $arg: $type)*
            ) -> u32 {
                // SAFETY: the only caller, below, passes its exclusive reference.
                match unsafe { job.as_mut() } {
                    Some(job) => $crate::stage::Scalar::into_raw(body(Tc(skb), job $(, $arg)*)),
                    None => <$result as $crate::stage::Scalar>::WITHOUT_JOB,
                }
            }

            $crate::stage::Scalar::from_raw($name($frame.0, $job $(, $arg)*))
        }
    };
}
