"""What MFGPCox and LifeClock share."""
