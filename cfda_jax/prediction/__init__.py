"""What does a path predict?"""
