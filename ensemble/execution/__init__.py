"""Getting tiles computed: the driver, progress, pools of workers, and batch queues."""
