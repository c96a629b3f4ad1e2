"""Runs, resumes and reports a job's phases. It knows no job."""
