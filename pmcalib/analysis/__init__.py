"""What users do with an emulator or a posterior."""
