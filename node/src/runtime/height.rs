//! A height that one part raises and others follow.
//!
//! It is all that passes from the writer to the deliverer, and from there to the executor. So a
//! part that is slow holds no memory for the one before it.

use suprabft_chain::Height;
use tokio::{runtime::Handle, sync::watch};

use super::shutdown::Shutdown;

#[derive(Clone)]
pub struct HeightWatch(watch::Receiver<Height>);

impl HeightWatch {
    pub fn channel(start: Height) -> (watch::Sender<Height>, Self) {
        let (sender, receiver) = watch::channel(start);
        (sender, Self(receiver))
    }

    pub fn get(&self) -> Height {
        *self.0.borrow()
    }

    pub async fn reach(&self, height: Height) {
        let is_reached = self.0.clone().wait_for(|reached| *reached >= height).await.is_ok();
        if !is_reached {
            // The part that raises it has ended, and so will the caller.
            std::future::pending().await
        }
    }

    /// Blocks the thread until the height passes `height`. Returns false if the replica is stopping.
    pub fn wait_above(&self, height: Height, shutdown: &Shutdown) -> bool {
        let passed = shutdown.token().run_until_cancelled(self.reach(height.next()));
        Handle::current().block_on(passed).is_some()
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use suprabft_chain::Height;

    use super::HeightWatch;

    #[test]
    fn a_height_is_not_reached_because_its_part_has_ended() {
        let (sender, watch) = HeightWatch::channel(Height(1));
        drop(sender);
        assert_eq!(watch.reach(Height(1)).now_or_never(), Some(()));
        assert_eq!(watch.reach(Height(2)).now_or_never(), None);
    }
}
