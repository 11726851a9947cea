withr::local_options(saekit.threads = 2, .local_envir = teardown_env())
