"""The effect of one variable, estimated from the leave-out predictions of averages."""
