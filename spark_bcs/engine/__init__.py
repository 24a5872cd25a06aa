"""What the stages run on. `base.Engine` lists the steps, and `spark` and `local` each take them in their own way."""
